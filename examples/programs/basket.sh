#!/bin/sh
# A conversation: each input goes into the basket, and DONE lists it and ends.
set -eu
read -r item
if [ "$item" = DONE ]; then
    cat "$SHAREDQ_SCRATCH_PAD"
    rm "$SHAREDQ_SCRATCH_PAD"
else
    printf '%s\n' "$item" >>"$SHAREDQ_SCRATCH_PAD"
    echo "$(wc -l <"$SHAREDQ_SCRATCH_PAD") in the basket"
fi
