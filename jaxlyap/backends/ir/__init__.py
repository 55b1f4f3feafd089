"""The intermediate representation, and the way from a jaxpr to it. Knows no processor."""
