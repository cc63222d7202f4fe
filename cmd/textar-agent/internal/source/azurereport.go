//go:build linux

package source

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/netip"
	"os"
	"strings"

	"github.com/textaragent/textar-agent/internal/fetch"
	"github.com/textaragent/textar-agent/internal/text/safetext"
)

// reportToAzure tells the wireserver, the host's service for guest agents. With
// no report, Azure marks the deployment as timed out.
func reportToAzure(ctx context.Context, s *service, failure error) error {
	if s.m.azureAgentReports() {
		return nil
	}
	if s.at("http://168.63.129.16"); !s.overridden {
		s.locate = func(_ context.Context, link Link) netip.Addr { return link.Wireserver }
	}
	s.header = http.Header{"X-Ms-Version": {"2012-11-30"}, "X-Ms-Agent-Name": {"textar-agent"}}
	var err error
	// A report is refused if the goal state has changed since it was read.
	for range 3 {
		var goal, report []byte
		goal, err = s.request(ctx, "/machine/?comp=goalstate", fetch.Options{
			MaxSize: metaLimit, RetryStatus: []int{http.StatusNotFound, http.StatusGone},
		})
		if err == nil {
			report, err = azureHealth(goal, failure)
		}
		if err != nil {
			return err
		}
		_, err = s.request(ctx, "/machine?comp=health", fetch.Options{
			Method: http.MethodPost, Header: http.Header{"Content-Type": {"text/xml; charset=utf-8"}},
			Body: report, MaxSize: metaLimit,
		})
		if fetch.Status(err) == 0 {
			break
		}
	}
	return err
}

// azureAgentReports tells whether Azure's own agent is enabled, and will send
// the report. It does not when it is set to wait for cloud-init.
func (m *Machine) azureAgentReports() bool {
	for line := range strings.Lines(m.text("/etc/waagent.conf")) {
		if strings.Join(strings.Fields(line), "") == "Provisioning.Agent=cloud-init" {
			return false
		}
	}
	for _, unit := range []string{"waagent.service", "walinuxagent.service"} {
		// A link that a removed package left behind leads nowhere, and a masked unit is a link itself.
		_, err := os.Readlink(m.path("/etc/systemd/system/" + unit))
		if err != nil && existsIn(m.root(), "/etc/systemd/system/multi-user.target.wants/"+unit) {
			return true
		}
	}
	return false
}

// azureHealth returns the report that answers a goal state.
func azureHealth(goalState []byte, failure error) ([]byte, error) {
	goal, err := parseXML("the goal state", goalState)
	if err != nil {
		return nil, err
	}
	incarnation, container := goal.text("Incarnation"), goal.text("Container/ContainerId")
	role := goal.text("Container/RoleInstanceList/RoleInstance/InstanceId")
	if incarnation == "" || container == "" || role == "" {
		return nil, errors.New("the goal state lacks its incarnation, container or instance")
	}
	tag := func(name string, content ...string) string {
		return "<" + name + ">" + strings.Join(content, "") + "</" + name + ">"
	}
	health := tag("State", "Ready")
	if failure != nil {
		// The deployer sees this text. Azure's own clients send at most 512 characters.
		cause := fmt.Sprintf("%.512s", safetext.Escape(strings.Join(strings.Fields(failure.Error()), " ")))
		health = tag("State", "NotReady") +
			tag("Details", tag("SubStatus", "ProvisioningFailed"), tag("Description", escapeXML(cause)))
	}
	return []byte(`<?xml version="1.0" encoding="utf-8"?>` + tag("Health",
		tag("GoalStateIncarnation", escapeXML(incarnation)),
		tag("Container",
			tag("ContainerId", escapeXML(container)),
			tag("RoleInstanceList", tag("Role", tag("InstanceId", escapeXML(role)), tag("Health", health)))))), nil
}
