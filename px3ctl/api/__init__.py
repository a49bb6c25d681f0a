"""The functions and result classes that `import px3ctl` offers."""
