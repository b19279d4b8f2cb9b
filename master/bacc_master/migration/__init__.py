"""`bacc migrate`: the only code that knows the formats of the workers' folders of bacc 0.2.0."""
