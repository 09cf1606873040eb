"""Contracts, and admission policies: plain functions of the load on a port."""
