#!/bin/sh
# An exit of the queue servers. Its standard error is the group's log.
echo "$SHAREDQ_CQS has seen $SHAREDQ_EVENT for $SHAREDQ_STRUCTURE" >&2
