"""One verdict on a fit, which the terminal, fit.json and the report all show."""
