"""The documents that go in and come out. Importing these loads nothing but pydantic."""
