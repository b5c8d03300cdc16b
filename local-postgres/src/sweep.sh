#!/bin/sh
# Waits until its owner closes standard input or dies, then ends the process group named there, if
# any, and the servers under the folder $1, and removes that folder.
set -u
trap '' INT HUP
folder=$1
group=
while read -r line; do group=$line; done

# Waits up to 20 seconds for a command to fail.
await_failure() {
    tries=400
    while [ "$tries" -gt 0 ] && "$@"; do
        tries=$((tries - 1))
        sleep 0.05
    done
}

# The data is thrown away, so servers need not write a checkpoint first.
find -L "$folder" -maxdepth 4 -name postmaster.pid | while read -r file; do
    kill -s QUIT "$(head -n 1 "$file")" && await_failure test -e "$file"
done
if [ -n "$group" ]; then
    kill -s KILL -- "-$group"
fi
rm -rf -- "$folder" || { sleep 1 && rm -rf -- "$folder"; }
