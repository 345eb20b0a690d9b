"""The unrolled layers: message passing and path refinement."""
