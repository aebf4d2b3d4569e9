"""All that uses asyncua, which is imported only when a plant is watched or served."""
