"""One algorithm a file: plain functions from a source and ranks to a result."""
