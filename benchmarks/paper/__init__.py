"""The paper's schemes."""
