"""Compiled sweeps over a tape: values, gradients and sparse Hessians."""
