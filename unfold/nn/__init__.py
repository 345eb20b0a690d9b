"""Neural building blocks: complex layers, the complex ResNet and bounded constants."""
