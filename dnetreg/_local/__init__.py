"""Reading cohorts and drawing reports in this process, with the code that a server runs."""
