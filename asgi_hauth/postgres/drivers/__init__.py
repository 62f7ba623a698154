"""Connections and transactions, by driver."""
