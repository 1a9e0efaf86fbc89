"""Random decision models: drawn as arrays, written in CVXPY for netdro, and judged by the pooled conic dual."""
