"""What yields steps: radiographs, scans, screenings, calibrations, alignment and a script's own."""
