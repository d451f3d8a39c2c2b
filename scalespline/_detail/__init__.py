"""The field at the survey's full resolution: kriging on a tree of averages kept on disk."""
