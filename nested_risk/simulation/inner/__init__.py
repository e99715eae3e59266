"""The inner simulation: sensitivities from risk-neutral paths."""
