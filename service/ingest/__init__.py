"""From the files that labs hold to one canonical cohort."""
