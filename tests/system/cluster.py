"""A Kubernetes cluster that can change nothing outside itself.

It lives in a user namespace whose root is an unprivileged id, so the kernel refuses it every setting of the machine.
It has no route out, and its cgroups are children of the test's own. Node N is 192.0.2.1N, with pods in 10.244.N.0/24.
"""
import contextlib
import json
import os
import pathlib
import secrets
import shutil
import signal
import subprocess
import tempfile

import yaml

from harness import tool, until
from network import Namespace

FIRST_ID = 1_500_000
API = "192.0.2.1"
PLUGINS = {1: "bridge", 2: "ptp"}


def hierarchies():
    """The folder of this process's cgroup in each version 1 hierarchy, by its controllers."""
    lines = (line.split(":", 2) for line in pathlib.Path("/proc/self/cgroup").read_text().splitlines())
    return {name: pathlib.Path(f"/sys/fs/cgroup/{name.removeprefix('name=')}{path}") for _, name, path in lines if name}


def why_it_cannot_run():
    if os.geteuid() != 0:
        return "the cluster needs root, to map user ids and to make its cgroups"
    if "memory" not in hierarchies():
        return "the cluster's nodes need cgroup v1"
    if subprocess.run(["unshare", "--user", "true"]).returncode != 0:
        return "the cluster needs user namespaces"
    return None


def only_child(pid):
    return int(until(pathlib.Path(f"/proc/{pid}/task/{pid}/children").read_text).split()[0])


class Network(Namespace):
    """The network namespace of a process."""

    def __init__(self, pid, address):
        self.homes, self.address, self.file = [], address, open(f"/proc/{pid}/ns/net")
        self.path = f"/proc/{os.getpid()}/fd/{self.file.fileno()}"


class Cluster:
    def __init__(self, pause_image):
        self.home = pathlib.Path(tempfile.mkdtemp(prefix="ringpipe-cluster-", dir="/var/tmp"))
        self.cgroups = {name: parent / self.home.name for name, parent in hierarchies().items()}
        self.pause_image, self.first_pids, self.started, self.networks = pause_image, {}, {}, []

    def __enter__(self):
        with contextlib.ExitStack() as failure:
            failure.push(self)
            self.make_cgroups()
            self.make_credentials()
            self.make_namespaces()
            self.start_control_plane()
            for node in PLUGINS:
                self.start_node(node)
            until(lambda: self.kubectl("get", "nodes", "--no-headers").count(" Ready") == len(PLUGINS), 180)
            until(lambda: "default" in self.kubectl("get", "serviceaccounts"), 60)
            failure.pop_all()
        return self

    def __exit__(self, *_):
        # The end of a PID namespace's first process is the end of all the others.
        if 0 in self.first_pids:
            os.kill(self.first_pids[0], signal.SIGKILL)
        for process in reversed(self.started.values()):
            process.wait(120)
        for network in self.networks:
            network.close()
        for folder in filter(pathlib.Path.exists, self.cgroups.values()):
            until(lambda: subprocess.run(["find", folder, "-depth", "-type", "d", "-delete"]).returncode == 0)
        shutil.rmtree(self.home)

    def make_cgroups(self):
        for name, top in self.cgroups.items():
            for folder in top, *(top / str(node) for node in (0, *PLUGINS)):
                folder.mkdir()
                for setting in ("cpuset.cpus", "cpuset.mems") if "cpuset" in name else ():
                    (folder / setting).write_text((folder.parent / setting).read_text())
            tool("chown", "-R", f"{FIRST_ID}:{FIRST_ID}", top)

    def write(self, name, content):
        path = self.home / name
        path.write_text(content if isinstance(content, str) else json.dumps(content))
        path.chmod(0o644)
        return path

    def make_credentials(self):
        curve = "-pkeyopt", "ec_paramgen_curve:P-256"
        names = "-subj", "/CN=api", "-addext", f"subjectAltName=IP:{API},IP:10.96.0.1"
        files = "-keyout", "api.key", "-out", "api.crt"
        tool("openssl", "req", "-x509", "-nodes", "-newkey", "ec", *curve, *names, *files, cwd=self.home)
        tool("openssl", "genrsa", "-out", "accounts.key", cwd=self.home)
        users = {0: ("admin", "system:masters")} | {n: (f"system:node:node{n}", "system:nodes") for n in PLUGINS}
        lines = []
        for node, (user, group) in users.items():
            token = secrets.token_hex()
            lines.append(f"{token},{user},{user},{group}\n")
            server = {"server": f"https://{API}:6443", "certificate-authority": str(self.home / "api.crt")}
            config = {"apiVersion": "v1", "kind": "Config", "current-context": "it"}
            context = {"cluster": "it", "user": "it"}
            for kind, it in ("cluster", server), ("user", {"token": token}), ("context", context):
                config[f"{kind}s"] = [{"name": "it", kind: it}]
            self.write(f"{node}.conf", config).chmod(0o600)
        self.write("tokens.csv", "".join(lines))
        tool("chown", "-R", f"{FIRST_ID}:{FIRST_ID}", self.home)

    def spawn(self, name, node, *command):
        def enter_cgroups():
            for top in self.cgroups.values():
                (top / str(node) / "cgroup.procs").write_text("0")

        environment = {"PATH": os.environ["PATH"], "HOME": "/run"}
        with open(f"{name}.log", "a") as log:
            streams = {"stdin": subprocess.DEVNULL, "stdout": log, "stderr": log}
            self.started[name] = subprocess.Popen(
                [*map(str, command)], preexec_fn=enter_cgroups, env=environment, cwd="/", **streams
            )
        return self.started[name].pid

    def entering(self, node):
        return "nsenter", "--all", "--target", self.first_pids[node]

    def start(self, name, node, words):
        self.spawn(name, node, *self.entering(node), *words.split())

    def shell(self, node, script, **options):
        return tool(*self.entering(node), "sh", "-ec", script, **options)

    def settle(self, node, pid):
        """Waits for the namespaces' first process, and shows it only their own interfaces and cgroups."""
        until(lambda: pathlib.Path(f"/proc/{pid}/cmdline").read_bytes().startswith((b"bash", b"sleep")))
        self.first_pids[node] = pid
        script = ["mount -t sysfs sysfs /sys", "mount -t tmpfs tmpfs /run", "mount -t tmpfs tmpfs /sys/fs/cgroup"]
        for name in self.cgroups:
            folder = f"/sys/fs/cgroup/{name.removeprefix('name=')}"
            script.append(f"mkdir {folder}; mount -t cgroup -o {'none,' * ('=' in name)}{name} cgroup {folder}")
        self.shell(node, "; ".join([*script, "ip link set lo up"]))

    def make_namespaces(self):
        with subprocess.Popen(["unshare", "--user", "cat"], stdin=subprocess.PIPE) as holder:
            users = f"/proc/{holder.pid}/ns/user"
            until(lambda: os.readlink(users) != os.readlink("/proc/self/ns/user"))
            for kind in "uid", "gid":
                pathlib.Path(f"/proc/{holder.pid}/{kind}_map").write_text(f"0 {FIRST_ID} 65536")
            unsharing = "unshare -m -n -p -u -i -C --fork --kill-child --mount-proc".split()
            first = "bash", "-c", "sleep 14400 & wait"
            self.settle(0, only_child(self.spawn("namespaces", 0, "nsenter", f"--user={users}", *unsharing, *first)))
        self.shell(0, f"ip link add lan type bridge; ip address add {API}/24 dev lan; ip link set lan up")
        self.lan = self.network_of(self.first_pids[0], API)

    def network_of(self, pid, address):
        self.networks.append(Network(pid, address))
        return self.networks[-1]

    def start_control_plane(self):
        etcd = "http://127.0.0.1:2379"
        storage = "--data-dir /run/etcd --listen-peer-urls http://127.0.0.1:2380"
        self.start("etcd", 0, f"etcd {storage} --listen-client-urls {etcd} --advertise-client-urls {etcd}")
        self.start_api()
        alone = f"--kubeconfig {self.home}/0.conf --leader-elect=false --secure-port 0"
        keys = f"--service-account-private-key-file {self.home}/accounts.key --root-ca-file {self.home}/api.crt"
        self.start("controllers", 0, f"kube-controller-manager {alone} {keys} --flex-volume-plugin-dir /run/plugins")
        self.start("scheduler", 0, f"kube-scheduler {alone}")

    def start_api(self):
        home = self.home
        # The watch cache needs a newer etcd than conda-forge's.
        flags = f"""--etcd-servers http://127.0.0.1:2379 --watch-cache=false --advertise-address {API}
            --tls-cert-file {home}/api.crt --tls-private-key-file {home}/api.key --token-auth-file {home}/tokens.csv
            --service-account-key-file {home}/accounts.key --service-account-signing-key-file {home}/accounts.key
            --service-account-issuer cluster --service-cluster-ip-range 10.96.0.0/16 --authorization-mode Node,RBAC
            --kubelet-preferred-address-types InternalIP --allow-privileged"""
        self.start("api", 0, f"kube-apiserver {flags}")
        until(lambda: self.kubectl("get", "--raw", "/readyz", check=False) == "ok", 180)

    def kill_api(self):
        os.kill(only_child(self.started["api"].pid), signal.SIGKILL)
        self.started["api"].wait()

    def start_node(self, node):
        unsharing = "unshare -m -n -u -C sleep 14400".split()
        self.settle(node, only_child(self.spawn(f"node{node}", node, *self.entering(0), *unsharing)))
        inner_pid = pathlib.Path(f"/proc/{self.first_pids[node]}/status").read_text().split("NSpid:")[1].split()[1]
        self.shell(
            0,
            f"""ip link add node{node} master lan up type veth peer name eth0 netns {inner_pid}
            ip route add 10.244.{node}.0/24 via {API}{node}""",
        )
        routes = [f"ip route add 10.244.{other}.0/24 via {API}{other}" for other in PLUGINS if other != node]
        own = self.home / f"node{node}"
        self.shell(
            node,
            f"""hostname node{node}; mkdir -p {own}/lib {own}/log {own}/cni
            mount --bind {own}/lib /var/lib; mount --bind {own}/log /var/log; mount --make-rshared /
            ip address add {API}{node}/24 dev eth0; ip link set eth0 up; ip route add default via {API}
            {"; ".join(routes)}; echo 1 >/proc/sys/net/ipv4/ip_forward""",
        )
        ipam = {"type": "host-local", "subnet": f"10.244.{node}.0/24", "routes": [{"dst": "0.0.0.0/0"}]}
        plugin = {"type": PLUGINS[node], "isGateway": True, "hairpinMode": True, "ipam": ipam}
        self.write(own / "cni/pods.conflist", {"cniVersion": "1.0.0", "name": "pods", "plugins": [plugin]})
        self.start_runtime(node, own)
        self.start_agents(node, own)

    def start_runtime(self, node, own):
        unwanted = ["internal.v1.opt", *(f"snapshotter.v1.{name}" for name in ("aufs", "btrfs", "devmapper", "zfs"))]
        settings = f"""version = 2
            disabled_plugins = {json.dumps([f"io.containerd.{name}" for name in unwanted])}
            [plugins."io.containerd.grpc.v1.cri"]
            sandbox_image = "localhost/busybox:test"
            cni = {{bin_dir = "/usr/lib/cni", conf_dir = "{own}/cni"}}
            disable_apparmor = true
            disable_hugetlb_controller = true
            restrict_oom_score_adj = true
            # An unprivileged user may have only 200 keys, and runc makes one for each container.
            containerd.runtimes.runc = {{runtime_type = "io.containerd.runc.v2", options = {{NoNewKeyring = true}}}}"""
        self.start(f"containerd{node}", node, f"containerd --config {self.write(own / 'containerd.toml', settings)}")
        until(lambda: "Server" in self.shell(node, "ctr version", check=False))
        self.load(self.pause_image, [node])

    def start_agents(self, node, own):
        kubelet = {
            "apiVersion": "kubelet.config.k8s.io/v1beta1",
            "kind": "KubeletConfiguration",
            "featureGates": {"KubeletInUserNamespace": True},
            "authentication": {"anonymous": {"enabled": True}, "webhook": {"enabled": False}},
            "authorization": {"mode": "AlwaysAllow"},
            "evictionHard": {"memory.available": "50Mi"},
            "imageGCHighThresholdPercent": 100,
            "maxPods": 200,
            "resolvConf": "",
            "syncFrequency": "10s",
            "volumePluginDir": "/run/plugins",
        } | dict.fromkeys(["failCgroupV1", "failSwapOn", "makeIPTablesUtilChains"], False)
        identity = f"--kubeconfig {self.home}/{node}.conf --node-ip {API}{node}"
        self.start(f"kubelet{node}", node, f"kubelet --config {self.write(own / 'kubelet.json', kubelet)} {identity}")
        score = pathlib.Path("/proc/self/oom_score_adj").read_text()
        settings = "max-per-core", "tcp-timeout-established", "tcp-timeout-close-wait"
        untouched = " ".join(f"--conntrack-{setting} 0" for setting in settings)
        flags = f"--kubeconfig {self.home}/0.conf --proxy-mode nftables --cluster-cidr 10.244.0.0/16"
        self.start(f"proxy{node}", node, f"kube-proxy {flags} {untouched} --oom-score-adj {score}")

    def load(self, archive, nodes=PLUGINS):
        for node in nodes:
            with open(archive) as image:
                self.shell(node, "ctr --namespace k8s.io images import -", stdin=image)

    def client(self, *command, **options):
        own = {"KUBECONFIG": str(self.home / "0.conf"), "HOME": os.getcwd(), "PATH": os.environ["PATH"]}
        return self.lan.run(*command, env=own, **options)

    def kubectl(self, *words, **options):
        return self.client("kubectl", *words, **options)

    def get(self, *words):
        return json.loads(self.kubectl("get", *words, "--output=json"))

    def apply(self, *objects):
        self.kubectl("apply", "--filename=-", input=yaml.safe_dump_all(objects))

    def file_on(self, node, path):
        """Where the test finds a file of a node's /var/lib."""
        return self.home / f"node{node}/lib" / path

    def enter_pod(self, name, namespace="default"):
        """The network of a pod, once that runs."""
        until(lambda: self.get("pod", name, "-n", namespace)["status"]["phase"] == "Running", 120)
        pod = self.get("pod", name, "-n", namespace)
        cgroup = next(self.cgroups["pids"].rglob(f"pod{pod['metadata']['uid']}"))
        pid = next(pid for procs in cgroup.glob("*/cgroup.procs") for pid in procs.read_text().split())
        return self.network_of(pid, pod["status"]["podIP"])
