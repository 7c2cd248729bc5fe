"""Lines 5 to 9 of Algorithm 3: Φ, N, ψ and θ, from the sources to M."""
