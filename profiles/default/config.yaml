# Snakemake reads this by itself.
__use_yte__: true

# After a kill, redo the jobs that were running.
rerun-incomplete: true

# Snakemake opens config files before the Snakefile, and one that is not UTF-8 ends in a traceback.
# This template is all that runs earlier.
__definitions__:
  - |
    def require_utf8():
        import os, sys

        option = ""
        for argument in sys.argv[1:]:
            if argument.startswith("-"):
                option, _, argument = argument.partition("=")
            if option.startswith("--configfile") and os.path.isfile(argument):
                with open(argument, "rb") as file:
                    content = file.read()
                if b"\0" in content:
                    sys.exit(f"config file {argument} is in UTF-16 or UTF-32: save it as UTF-8")
                if content.decode(errors="ignore").encode() != content:
                    sys.exit(f"config file {argument} is in a legacy encoding: save it as UTF-8")
  - require_utf8()
