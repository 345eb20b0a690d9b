"""The public functions, which `import unfold` offers."""
