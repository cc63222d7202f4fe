//go:build linux

package source

import (
	"context"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/textaragent/textar-agent/internal/test/testenv"
	"github.com/textaragent/textar-agent/policy"
)

// Amazon wrote this server, so it does not share our reading of the documents.
// .ci/run installs it. The values are its defaults.
func TestAgainstAmazonsMock(t *testing.T) {
	tool := testenv.NeedTool(t, "ec2-metadata-mock")
	if !inNamespace(t, "link set lo up") {
		return
	}
	ctx, cancel := context.WithTimeout(t.Context(), 50*time.Second)
	defer cancel()
	m := newMachine(t, tree{"/config.json": withKeys(`{"metadata": {"values": {"public-key": "KEY1 test"}}}`)})
	server := exec.CommandContext(ctx, tool, "--hostname", "127.0.0.1", "--port", "1338", "--imdsv2", "--config-file", m.path("/config.json"))
	server.Env = []string{"HOME=" + m.Root}
	must(t, server.Start())
	t.Cleanup(func() { _ = server.Wait() }) // it ends by being killed

	m.MaxSize, m.Backoff = 1<<10, nil
	src := only(t, m, policy.Source{Name: "ec2", Endpoint: "http://127.0.0.1:1338"})
	if data, err := src.UserData(ctx); err != nil || !strings.HasPrefix(string(data), "1234,john,reboot,true") {
		t.Fatalf("user-data %q, %v", data, err)
	}
	wantID(t, src, "i-1234567890abcdef0")
	wantDescription(t, src, everything, `hostname ip-172-16-34-43.ec2.internal
key KEY1
platform ec2 aws
place us-east-1 us-east-1a
addresses 172.16.34.43 192.0.2.54 2001:db8:8:4::2
card 0e:49:61:0f:c3:11 dhcp4=100 dhcp6=100 ra
`)
}
