"""What the public module `sgadmm_jax.admm` needs in order to offer Algorithm 1 on pytrees."""
