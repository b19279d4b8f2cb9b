"""A job's results on their way into a file: a writer for each format, and the resume file."""
