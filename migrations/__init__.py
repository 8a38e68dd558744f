"""Alembic migrations, shipped with the package and applied by `leeway migrate`."""
