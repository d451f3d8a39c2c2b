"""One reader for each kind of source, and what the readers of files share."""
