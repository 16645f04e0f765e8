"""From the text of a job file to its typed tables."""
