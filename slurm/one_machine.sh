#!/usr/bin/env bash
# Run a command beside a real two-node SLURM on this machine's loopback, and stop that afterwards.
# It needs root, and Debian's slurmctld, slurmd, slurm-client and munge.
#   slurm/one_machine.sh pytest -m cluster
set -euo pipefail
for program in munged slurmctld slurmd sbatch; do
    command -v $program > /dev/null || { echo "$program is missing: see the top of $0" >&2; exit 2; }
done

# The daemons listen on the host name's address.
if getent ahostsv4 "$(hostname)" | grep -qv '^127\.'; then
    echo "$(hostname) must resolve to loopback, or this SLURM would be open to the network" >&2
    exit 2
fi

home=$(mktemp -d)
chmod 711 "$home"
mkdir "$home"/{state,n1,n2}
export SLURM_CONF=$home/slurm.conf
port=${HPCFIELD_SLURM_PORT:-16817}

stop() {
    scancel --me 2> /dev/null || true
    for _ in $(seq 20); do [ -z "$(timeout 5 squeue -h 2> /dev/null)" ] && break; sleep 0.5; done
    for daemon in n1 n2 slurmctld munged; do
        pid=$(cat "$home/$daemon.pid" 2> /dev/null) && kill "$pid" && timeout 10 tail --pid="$pid" -f /dev/null || true
    done
    rm -rf "$home"
}
trap stop EXIT

cat > "$SLURM_CONF" << END
ClusterName=hpcfield
SlurmctldHost=localhost(127.0.0.1)
SlurmctldPort=$port
SlurmUser=root
AuthInfo=socket=$home/munge.socket
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
StateSaveLocation=$home/state
SlurmdSpoolDir=$home/%n
SlurmctldPidFile=$home/slurmctld.pid
SlurmdPidFile=$home/%n.pid
SlurmctldLogFile=$home/slurmctld.log
SlurmdLogFile=$home/%n.log
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SelectTypeParameters=CR_Core_Memory
SchedulerParameters=batch_sched_delay=0,sched_interval=1
DefMemPerCPU=500
MpiDefault=none
MailProg=/bin/true
KillWait=5
ReturnToService=2
SlurmdParameters=config_overrides
NodeName=n[1-2] NodeHostname=localhost NodeAddr=127.0.0.1 Port=[$((port + 1))-$((port + 2))] CPUs=2 RealMemory=6000
PartitionName=debug Nodes=ALL Default=YES MaxTime=1-00:00:00
END

mungekey --create --keyfile "$home/munge.key"
munged --socket "$home/munge.socket" --key-file "$home/munge.key" --pid-file "$home/munged.pid" \
    --log-file "$home/munged.log" --seed-file "$home/munged.seed"
slurmctld
slurmd -N n1
slurmd -N n2
for _ in $(seq 60); do [ "$(sinfo -h -t idle -o %D 2> /dev/null)" = 2 ] && break; sleep 0.5; done
[ "$(sinfo -h -t idle -o %D)" = 2 ] || { tail "$home"/*.log >&2; exit 1; }
"$@"
