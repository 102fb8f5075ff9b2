"""The controllers of a net that act in its power flow."""
