//go:build linux

package cloud

import (
	"cmp"
	"context"
	"encoding/xml"
	"errors"
	"fmt"
	"net/http"
	"net/netip"
	"os"
	"strings"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/source/provider"
	"github.com/textaragent/textar-agent/internal/fetch"
	"github.com/textaragent/textar-agent/internal/text/safetext"
)

// reportToAzure tells the wireserver, the host's service for guest agents. With
// no report, Azure marks the deployment as timed out.
func reportToAzure(ctx context.Context, s *service, failure error) error {
	if azureAgentReports(s.m.Machine) {
		return nil
	}
	s.at("http://168.63.129.16")
	if s.spec.Endpoint == "" {
		s.dialer.Locate = func(_ context.Context, link provider.Link) netip.Addr { return link.Wireserver }
	}
	s.header = http.Header{"X-Ms-Version": {"2012-11-30"}, "X-Ms-Agent-Name": {"textar-agent"}}
	s.retryStatus = nil
	var err error
	// A report is refused if the goal state has changed since it was read.
	for range 3 {
		var goal, report []byte
		goal, err = s.request(ctx, "/machine/?comp=goalstate", fetch.Options{
			MaxSize: provider.MetaLimit, RetryStatus: []int{http.StatusNotFound, http.StatusGone},
		})
		if err == nil {
			report, err = azureHealth(goal, failure)
		}
		if err != nil {
			return err
		}
		_, err = s.request(ctx, "/machine?comp=health", fetch.Options{
			Method: http.MethodPost, Header: http.Header{"Content-Type": {"text/xml; charset=utf-8"}},
			Body: report, MaxSize: provider.MetaLimit,
		})
		if fetch.Status(err) == 0 {
			break
		}
	}
	return err
}

// azureAgentReports tells whether Azure's own agent is enabled, and will send
// the report. It does not when it is set to wait for cloud-init.
func azureAgentReports(m *provider.Machine) bool {
	for line := range strings.Lines(m.Text("/etc/waagent.conf")) {
		if strings.Join(strings.Fields(line), "") == "Provisioning.Agent=cloud-init" {
			return false
		}
	}
	for _, unit := range []string{"waagent.service", "walinuxagent.service"} {
		// A link that a removed package left behind leads nowhere, and a masked unit is a link itself.
		_, err := os.Readlink(m.Path("/etc/systemd/system/" + unit))
		if err != nil && m.Exists("/etc/systemd/system/multi-user.target.wants/"+unit) {
			return true
		}
	}
	return false
}

// azureHealth returns the report that answers a goal state.
func azureHealth(goalState []byte, failure error) ([]byte, error) {
	goal, err := decodeXML[struct {
		Incarnation string
		Container   string   `xml:"Container>ContainerId"`
		Roles       []string `xml:"Container>RoleInstanceList>RoleInstance>InstanceId"`
	}]("the goal state", goalState)
	if err != nil {
		return nil, err
	}
	// The first role is this machine's.
	incarnation, container, role := strings.TrimSpace(goal.Incarnation), strings.TrimSpace(goal.Container), strings.TrimSpace(cmp.Or(goal.Roles...))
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

func escapeXML(text string) string {
	var escaped strings.Builder
	_ = xml.EscapeText(&escaped, []byte(text)) // writing to a Builder cannot fail
	return escaped.String()
}
