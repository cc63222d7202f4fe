//go:build linux

package networkconfig_test

import (
	"context"
	"fmt"
	"log"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/handlers/networkconfig"
	"github.com/textaragent/textar-agent/policy"
)

func ExampleRegister() {
	const bundle = `{"format":"textar/1"}
{"filename":"network-config","type":"text/x-network-config"}
Xethernets:
X  eth0:
X    addresses: [192.0.2.700/24]
`
	agent := dispatch.Agent{Policy: policy.Unverified(), Handlers: &dispatch.Registry{}, Root: "no-such-root"}
	networkconfig.Register(agent.Handlers)
	_, err := agent.Plan(context.Background(), "b.textar", []byte(bundle))
	if err == nil {
		log.Fatal("the mistake went unnoticed")
	}
	fmt.Println(err)
	// Output:
	// b.textar:5: network-config: ethernets.eth0.addresses[0]: not an IP address
}
