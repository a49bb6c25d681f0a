"""Looking at the sample and centring it. Nothing here is recorded."""
