#!/bin/sh
# Waits until its owner closes standard input or dies, then ends the process group named there, if
# any, and the servers under the folder $1, and removes that folder.
set -u
trap '' INT HUP
folder=$1
group=
while read -r line; do group=$line; done

# Sends the signal $1 to the process or group $2, and waits up to 10 seconds for it to end.
end() {
    kill -s "$1" -- "$2" && kill -s CONT -- "$2"
    tries=200
    while kill -s 0 -- "$2"; do
        tries=$((tries - 1))
        [ "$tries" -gt 0 ] || return 1
        sleep 0.05
    done
}

# The data is thrown away, so servers need not write a checkpoint first.
find -L "$folder" -maxdepth 4 -name postmaster.pid | while read -r file; do
    end QUIT "$(head -n 1 "$file")"
done
# SIGKILL comes last, because a server in the group would leave its shared memory behind.
if [ -n "$group" ]; then
    end TERM "-$group" || kill -s KILL -- "-$group"
fi
rm -rf -- "$folder" || { sleep 1 && rm -rf -- "$folder"; }
