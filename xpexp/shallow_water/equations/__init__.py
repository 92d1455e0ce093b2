"""The discrete equations, as sparse operators and as fused stencils."""
