"""Stands in for mirrors, a keyserver, GitHub and Launchpad on a guest's loopback."""

import http.server
import json
import os
import ssl
import threading

os.chdir("/opt/parity")
KEY = " ".join(open("authority.pub").read().split()[:2])


class Handler(http.server.BaseHTTPRequestHandler):
    def reply(self, status, body=b""):
        self.send_response(status)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def do_GET(self):
        name = self.path.split("?")[0].split("/")[-1]
        if name in ("InRelease", "Packages", "parity.deb", "lookup"):
            self.reply(200, open("apt.asc" if name == "lookup" else name, "rb").read())
        elif name == "keys":
            self.reply(200, json.dumps([{"id": 1, "key": KEY}]).encode())
        elif name in ("alice.keys", "+sshkeys"):
            self.reply(200, (KEY + " comment\n").encode())
        elif name == "header":
            self.reply(200, self.headers.get("X-Parity", "missing").encode())
        else:
            self.reply(404)

    def do_POST(self):
        with open("/srv/report", "wb") as report:
            report.write(self.rfile.read(int(self.headers["Content-Length"])))
        self.reply(200)


plain = http.server.ThreadingHTTPServer(("127.0.0.1", 80), Handler)
secure = http.server.ThreadingHTTPServer(("127.0.0.1", 443), Handler)
context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
context.load_cert_chain("mock.pem", "mock.key")
secure.socket = context.wrap_socket(secure.socket, server_side=True)
if os.fork():  # systemd takes this as the sign that both listen
    os._exit(0)
threading.Thread(target=plain.serve_forever).start()
secure.serve_forever()
