"""Jobs for the command, from its flags or a TOML file."""
