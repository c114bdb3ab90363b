"""The paper's four algorithms, on cvxpy. Imported only when asked for. docs/reference.md describes them."""
