"""Users' tables: CSV and xlsx in, CSV out. No web and no database."""
