"""GPUs that XLA can compile for on a machine that has none. It needs JAX's CUDA plugin."""

from jax.experimental import topologies

# The figures are those in xla/backends/gpu/target_config/specs of github.com/openxla/xla.
_COMMON = {
    "threads_per_block_limit": 1024,
    "threads_per_warp": 32,
    "threads_per_core_limit": 2048,
    "shared_memory_per_block": 49152,
    "registers_per_core_limit": 65536,
    "registers_per_block_limit": 65536,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 65535,
    "block_dim_limit_z": 65535,
}
GPUS = {
    "A100": {
        "cuda_compute_capability": "{ major: 8 }",
        "shared_memory_per_block_optin": 166_912,
        "shared_memory_per_core": 167_936,
        "core_count": 108,
        "fpus_per_core": 64,
        "clock_rate_ghz": 1.41,
        "memory_bandwidth": 2_039_040_000_000,
        "l2_cache_size": 41_943_040,
        "device_memory_size": 85_100_068_864,
    },
    "H100": {
        "cuda_compute_capability": "{ major: 9 feature_extension: ACCELERATED_FEATURES }",
        "shared_memory_per_block_optin": 232_448,
        "shared_memory_per_core": 233_472,
        "core_count": 132,
        "fpus_per_core": 128,
        "clock_rate_ghz": 1.98,
        "memory_bandwidth": 3_352_320_000_000,
        "l2_cache_size": 52_428_800,
        "device_memory_size": 84_942_979_072,
    },
}


def absent_gpus(name, count=1):
    """Devices that can be compiled for, but hold no array and run nothing."""
    fields = " ".join(f"{field}: {value}" for field, value in (_COMMON | GPUS[name]).items())
    config = (
        f'gpu_device_info {{ {fields} }} platform_name: "CUDA" device_description_str: "{name}"'
    )
    topology = topologies.get_topology_desc(
        platform="cuda", target_config=config, topology=f"1x1x{count}"
    )
    return tuple(topology.devices)
