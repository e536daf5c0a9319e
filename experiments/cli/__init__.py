"""The command line. Each command is one public call, with its result printed and saved."""
