#!/bin/sh
# The program of the transaction COUNT.
echo "$(wc -w) words on $SHAREDQ_SYSTEM"
