"""As much of the Kubernetes API as a client that lists and watches can see, with its faults on demand."""
import datetime
import http.server
import json
import threading
import urllib.parse

PODS, SLICES = "/api/v1/namespaces/shop/pods", "/apis/discovery.k8s.io/v1/namespaces/ids/endpointslices"
BROKERS = "/api/v1/namespaces/ringpipe/pods"


def pod(name, address=None, node="node1", phase="Running", age=0, **spec):
    start = (datetime.datetime.now(datetime.UTC) - datetime.timedelta(seconds=age)).strftime("%FT%TZ")
    status = {"phase": phase if address else "Pending", "startTime": start}
    if address:
        status |= {"podIPs": [{"ip": address}], "conditions": [{"type": "Ready", "status": "True"}]}
    metadata = {"uid": f"uid-{name}", "name": name, "namespace": "shop"}
    return {"metadata": metadata, "spec": {"nodeName": node} | spec, "status": status}


def endpoint_slice(conditions):
    """Its pods are sensorN, at 127.0.0.N."""
    endpoints = [
        {"addresses": [f"127.0.0.{n}"], "conditions": its, "targetRef": {"name": f"sensor{n}", "uid": f"uid-sensor{n}"}}
        for n, its in conditions.items()
    ]
    return {"metadata": {"uid": "slice"}, "endpoints": endpoints or None, "ports": [{"protocol": "UDP", "port": 4790}]}


class Handler(http.server.BaseHTTPRequestHandler):
    def log_message(self, *_):
        pass

    def answer(self, status, body=None):
        self.send_response(status)
        self.end_headers()
        if body:
            self.wfile.write(json.dumps(body).encode())

    def do_GET(self):
        api, url = self.server.api, urllib.parse.urlsplit(self.path)
        query = dict(urllib.parse.parse_qsl(url.query))
        api.requests.append((url.path, query))
        if api.refusal or self.headers["Authorization"] != f"Bearer {api.token}":
            return self.answer(api.refusal or 401, {"message": "not now"})
        if url.path.startswith("/api/v1/namespaces/deleted/"):
            return self.answer(403, {"message": "pods is forbidden"})
        self.watch(url.path, int(query["resourceVersion"])) if "watch" in query else self.page(url.path, query)

    def page(self, path, query):
        """Each has one item or none, as a server may choose."""
        api = self.server.api
        version, position = map(int, query.get("continue", f"{len(api.events)}+0").split("+"))
        if position and api.expires_a_page:
            api.expires_a_page = False
            return self.answer(410, {"message": "the continue token is too old"})
        objects = {item["metadata"]["uid"]: (kind, item) for at, kind, item in api.events[:version] if at == path}
        pages = [[], *([item] for kind, item in objects.values() if kind != "DELETED")]
        more = {"continue": f"{version}+{position + 1}"} if position + 1 < len(pages) else {}
        self.answer(200, {"metadata": {"resourceVersion": str(version)} | more, "items": pages[position]})

    def watch(self, path, version):
        api = self.server.api
        self.answer(200)
        with api.changed:
            epoch = api.epoch
            if version < api.oldest:
                return self.event("ERROR", {"kind": "Status", "code": 410, "message": "too old resource version"})
            self.event("BOOKMARK", {"metadata": {"resourceVersion": str(version)}})
            while epoch == api.epoch:
                for at, kind, item in api.events[version:]:
                    if at == path:
                        self.event(kind, item)
                version = len(api.events)
                api.changed.wait()

    def event(self, kind, item):
        line = json.dumps({"type": kind, "object": item}).encode() + b"\n"
        for part in line[:20], line[20:]:
            self.wfile.write(part)


class ApiServer:
    def __init__(self):
        self.events, self.requests, self.changed = [], [], threading.Condition()
        self.token, self.refusal, self.expires_a_page = "first", None, False
        self.epoch = self.oldest = self.port = 0
        self.start()

    def start(self):
        self.server = http.server.ThreadingHTTPServer(("127.0.0.1", self.port), Handler)
        self.server.api, self.port = self, self.server.server_port
        threading.Thread(target=self.server.serve_forever, args=(0.02,), daemon=True).start()

    def stop(self):
        self.server.shutdown()
        self.server.server_close()
        self.end_watches()

    def end_watches(self):
        with self.changed:
            self.epoch += 1
            self.changed.notify_all()

    def put(self, path, item, kind="MODIFIED"):
        with self.changed:
            item = item | {"metadata": item["metadata"] | {"resourceVersion": str(len(self.events) + 1)}}
            self.events.append((path, kind, item))
            self.changed.notify_all()

    def put_and_compact(self, path, item, kind="MODIFIED"):
        """A change that no watch hears of, and after which no watch can resume."""
        with self.changed:
            self.end_watches()
            self.put(path, item, kind)
            self.oldest = len(self.events)
