#!/usr/bin/env bash
# Run a program as an ordinary user on the login node of a real SLURM with three further hosts.
#   slurm/three_hosts.sh .venv/bin/python -m pytest -m cluster tests/test_slurm.py
# It needs root, and Debian's slurmctld, slurmd, slurm-client, munge and iproute2.
#
# The cluster has its own namespaces for processes, mounts and networks. So it is open to no other
# machine, and all of it ends with the program. The user can ask for the faults that `operate`
# lists, as tests/hosts.py does.
set -euo pipefail

if [ $$ != 1 ]; then
    for program in munged slurmctld slurmd sbatch ip unshare nsenter setpriv; do
        command -v $program > /dev/null || { echo "$program is missing: see the top of $0" >&2; exit 2; }
    done
    # However this shell ends, it takes the namespaces along.
    trap 'exit 130' INT
    setpriv --pdeathsig KILL unshare --pid --fork --kill-child --mount-proc --net --uts bash "$0" "$@" <&0 &
    wait $!
    exit
fi

home=/run/hpcfield-cluster
hosts=(n1 n2 n3)
user=60123
as_user=(setpriv --reuid $user --regid $user --clear-groups)
checkout=$(realpath "$(dirname "$0")/..")
export SLURM_CONF=$home/slurm.conf

# Add lines to a file of /etc, as this cluster alone sees it.
extend() {
    cat - "/etc/$1" > "$home/$1"
    mount --bind "$home/$1" "/etc/$1"
}

# Let the user reach folders that lie below a closed one, such as /root, but nothing else there.
reveal() {
    local number=0 folder parent
    for folder; do
        mount --mkdir --rbind "$folder" "$home/revealed/$((number += 1))"
    done
    number=0
    for folder; do
        number=$((number + 1))
        "${as_user[@]}" test -e "$folder" && continue
        parent=$(dirname "$folder")
        until "${as_user[@]}" test -e "$parent"; do parent=$(dirname "$parent"); done
        "${as_user[@]}" test -x "$parent" || mount -t tmpfs -o mode=755 none "$parent"
        mount --mkdir --rbind "$home/revealed/$number" "$folder"
    done
    cd "$PWD"
}

make_user() {
    extend passwd <<< "researcher:x:$user:$user::$home/user:/bin/bash"
    extend group <<< "researcher:x:$user:"
    install -d -o $user -g $user "$home/user" "$home/user/tmp"
    reveal "$checkout" "$(dirname "$(dirname "$(realpath "$(command -v "$1")")")")"
    # The user gets copies of the compiled kernels, as Numba reads none from a read-only folder.
    find "$checkout/hpcfield" -name __pycache__ | while read -r cache; do
        copy=$(mktemp -d -p "$home")
        cp -a "$cache/." "$copy"
        chown -R $user "$copy"
        mount --bind "$copy" "$cache"
    done
}

make_network() {
    hostname login
    extend hosts <<< $'10.77.0.254 login\n10.77.0.1 n1\n10.77.0.2 n2\n10.77.0.3 n3'
    ip link set lo up
    ip link add eth0 type bridge
    ip address add 10.77.0.254/24 dev eth0
    ip link set eth0 up
    for host in "${hosts[@]}"; do
        ip netns add "$host"
        ip link add "to-$host" type veth peer name eth0 netns "$host"
        ip link set "to-$host" master eth0 up
        ip -n "$host" address add "10.77.0.${host#n}/24" dev eth0
        ip -n "$host" link set eth0 up
        ip -n "$host" link set lo up
    done
}

# SLURM enforces memory by looking at each job every second, which needs no control groups.
configure_slurm() {
    cat > "$SLURM_CONF" << END
ClusterName=hpcfield
SlurmctldHost=login
SlurmUser=root
AuthInfo=socket=$home/munge.socket,cred_expire=10
StateSaveLocation=$home/state
SlurmdSpoolDir=$home/%n
SlurmctldPidFile=$home/slurmctld.pid
SlurmdPidFile=$home/%n.pid
SlurmctldLogFile=$home/slurmctld.log
SlurmdLogFile=$home/%n.log
ProctrackType=proctrack/linuxproc
JobAcctGatherType=jobacct_gather/linux
JobAcctGatherFrequency=task=1
JobAcctGatherParams=OverMemoryKill
JobSubmitPlugins=lua
SelectType=select/cons_tres
SelectTypeParameters=CR_Core_Memory,CR_LLN
SchedulerParameters=batch_sched_delay=0,sched_interval=1
DefMemPerCPU=1500
MpiDefault=none
MailProg=/bin/true
KillWait=5
SlurmdTimeout=30
ReturnToService=2
SlurmdParameters=config_overrides
NodeName=n[1-3] CPUs=2 RealMemory=6000
PartitionName=main Nodes=ALL Default=YES MaxTime=1-00:00:00
PartitionName=secret Nodes=ALL Hidden=YES MaxTime=1-00:00:00
PartitionName=narrow Nodes=n1 MaxTime=1-00:00:00
END
    # MaxSubmitJobs would need a database of accounts. Like it, this counts each job of an array.
    echo 10 > "$home/limit"
    cat > "$home/job_submit.lua" << END
local COMPLETE = 3
local function count(indices)
    local first, last = string.match(indices or "", "^(%d+)-(%d+)")
    return first and last - first + 1 or 1
end
function slurm_job_submit(new)
    local jobs = count(new.array_inx)
    for _, job in pairs(slurm.jobs) do
        if job.job_state % 256 < COMPLETE then
            jobs = jobs + math.max(job.array_task_cnt or 1, 1)
        end
    end
    local file = io.open("$home/limit")
    local limit = file:read("*n")
    file:close()
    if jobs <= limit then return slurm.SUCCESS end
    slurm.log_user("AssocMaxSubmitJobLimit")
    return slurm.ESLURM_ACCOUNTING_POLICY or slurm.ERROR
end
function slurm_job_modify() return slurm.SUCCESS end
END
}

start_slurm() {
    mkdir "$home/state" "${hosts[@]/#/$home/}"
    mungekey --create --keyfile "$home/munge.key"
    munged --socket "$home/munge.socket" --key-file "$home/munge.key" --pid-file "$home/munged.pid" \
        --log-file "$home/munged.log" --seed-file "$home/munged.seed"
    slurmctld
    for host in "${hosts[@]}"; do
        nsenter --net="/run/netns/$host" unshare --mount --uts sh -c "hostname $host && slurmd"
    done
    for _ in $(seq 120); do
        [ "$(sinfo -h -p main -t idle -o %D 2> /dev/null)" = 3 ] && return
        sleep 0.5
    done
    tail "$home"/*.log >&2
    exit 1
}

on_host() {
    nsenter --mount --target "$(cat "$home/$1.pid")" "${@:2}"
}

# A mount of FUSE without its server answers as a network file system does that has lost its own.
operate() {
    case $1 in
        cut) ip link set "to-$2" nomaster ;;
        join) ip link set "to-$2" master eth0 ;;
        break) on_host "$2" mount -i -t fuse -o fd=3,rootmode=40000,user_id=0,group_id=0,allow_other \
            broken "$3" 3<> /dev/fuse ;;
        mend) on_host "$2" umount --lazy --no-canonicalize "$3" ;;
        resume) scontrol update NodeName="$2" State=RESUME ;;
        limit) echo "$2" > "$home/limit.new" && mv "$home/limit.new" "$home/limit" ;;
        *) false ;;
    esac
}

serve_requests() {
    while read -r verb first second <&4; do
        if operate "$verb" "$first" "$second"; then echo done; else echo failed; fi >&5
    done 4<> "$home/requests" 5<> "$home/answers"
}

mount -t tmpfs -o mode=755 none /run
mkdir "$home"
make_user "$1"
make_network
configure_slurm
start_slurm
mkfifo -m 600 "$home/requests" "$home/answers"
chown $user "$home/requests" "$home/answers"
serve_requests &
HOME=$home/user TMPDIR=$home/user/tmp USER=researcher LOGNAME=researcher "${as_user[@]}" "$@" <&0 &
wait $!
