"""Each study's tables, laid out as a page of findings and charts."""
