"""What is made of a sweep's results: tables, plots, figures and bounds."""
