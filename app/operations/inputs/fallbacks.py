"""What a customer's fallback lets its device do."""

from app.store.tables import Customer, Json


def fallback_allows_kw(customer: Customer, load: Json) -> dict[str, float]:
    """Fallbacks are at the meter: a device may offset the fixed load before it exports any."""
    return {
        "export": max(0.0, customer.fallback_export_kw + load["load_kw"]),
        "import": max(0.0, customer.fallback_import_kw - load["load_kw"]),
    }
