"""How an orbit gets through an interval: fixed steps, error control, and landing on surfaces."""
