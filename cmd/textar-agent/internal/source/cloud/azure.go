//go:build linux

package cloud

import (
	"cmp"
	"context"
	"encoding/json"
	"encoding/xml"
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"net/netip"
	"os"
	"slices"
	"strings"

	"github.com/textaragent/textar-agent/cmd/textar-agent/internal/source/provider"
	"github.com/textaragent/textar-agent/internal/fetch"
	"github.com/textaragent/textar-agent/internal/host/network"
	"github.com/textaragent/textar-agent/internal/text/safetext"
)

// Azure has the VM's user data at its instance metadata service, and its custom data on a disc.
func Azure() Platform {
	return Platform{
		Detect: dmiIs("chassis_asset_tag", "7783-7084-3265-9085-8269-3286-77"),
		header: http.Header{"Metadata": {"true"}},
		// The service gives these while it learns of a new machine. No user-data is an empty 200.
		retryStatus: []int{http.StatusNotFound, http.StatusGone},
		id:          func(ctx context.Context, s *service) (string, error) { return s.m.OwnID(ctx) },
		userData:    base64At("/metadata/instance/compute/userData?api-version=2021-01-01&format=text"),
		describe:    describeAzure,
		values:      azureValues,
		find:        findAzure,
		report:      reportToAzure,
	}
}

type azureCard struct {
	MAC        string `json:"macAddress"`
	IPv4, IPv6 struct {
		Addresses []struct {
			Private string `json:"privateIpAddress"`
			Public  string `json:"publicIpAddress"`
		} `json:"ipAddress"`
		Subnet []struct{ Prefix string }
	}
}

// readAzure is a [provider.ReadFunc] that falls back to the version that Azure Stack has.
func (s *service) readAzure(ctx context.Context, path string, limit int64) ([]byte, error) {
	data, err := s.read(ctx, path+"?api-version=2021-08-01", limit)
	if fetch.Status(err) == http.StatusBadRequest {
		return s.read(ctx, path+"?api-version=2019-06-01", limit)
	}
	return data, err
}

func describeAzure(ctx context.Context, s *service, d *provider.Description) {
	var doc struct {
		Compute struct {
			Name, Location, Zone string
			OSProfile            struct{ ComputerName string }
			PublicKeys           []struct{ KeyData string }
		}
		Network struct{ Interface json.RawMessage }
	}
	if !d.Document(ctx, provider.Facts|provider.Network|d.Missing(), s.readAzure, "/metadata/instance", &doc) {
		return
	}
	d.SetHostname(doc.Compute.OSProfile.ComputerName)
	d.SetHostname(doc.Compute.Name)
	for _, key := range doc.Compute.PublicKeys {
		d.AddKeys(key.KeyData)
	}
	d.SetPlace(doc.Compute.Location, doc.Compute.Zone)
	var b builder
	var cards []azureCard
	b.decode(doc.Network.Interface, &cards)
	for _, c := range cards {
		for _, address := range slices.Concat(c.IPv4.Addresses, c.IPv6.Addresses) {
			d.AddPrivate(address.Private)
			d.AddPublic(address.Public)
		}
		addAzureCard(s, &b, c)
	}
	b.build(d)
}

// azureValues reads the VM's tags. Azure Stack has only their older form, "a:1;b:2",
// in which a value that holds a semicolon cannot be told from two tags.
func azureValues(ctx context.Context, s *service, v *provider.Values) error {
	var doc struct {
		Compute struct {
			Tags     string
			TagsList []struct{ Name, Value string }
		}
	}
	data, err := s.readAzure(ctx, "/metadata/instance", provider.MetaLimit)
	if err == nil {
		err = provider.DecodeJSON("/metadata/instance", data, &doc)
	}
	if doc.Compute.TagsList == nil {
		v.AddTags(strings.Split(doc.Compute.Tags, ";"))
	}
	tags := map[string]string{}
	for _, tag := range doc.Compute.TagsList {
		tags[tag.Name] = tag.Value
	}
	v.Add(tags)
	return err
}

// addAzureCard leaves the first address of each family to DHCP.
func addAzureCard(s *service, b *builder, c azureCard) {
	card := b.leasedCard(c.MAC, true, len(c.IPv6.Addresses) > 0)
	// With accelerated networking, a second card has the same MAC and must be left alone.
	const synthetic = "hv_netvsc"
	if !slices.ContainsFunc(network.Cards(os.DirFS(s.m.Dir())), func(own network.Card) bool {
		return own.MAC == card.Match.MAC && own.Driver != synthetic
	}) {
		card.Match.Driver = synthetic
	}
	for i, address := range c.IPv4.Addresses {
		if i > 0 && len(c.IPv4.Subnet) > 0 {
			b.static(card, address.Private, c.IPv4.Subnet[0].Prefix, "")
		}
	}
	for i, address := range c.IPv6.Addresses {
		if i > 0 {
			b.static(card, address.Private, "128", "")
		}
	}
}

// azureDisc is ovf-env.xml on the CD that Azure attaches until a new machine has
// reported ready. It has what the deployer chose.
type azureDisc struct {
	Settings struct {
		HostName, CustomData string
		Keys                 []struct{ Value string } `xml:"SSH>PublicKeys>PublicKey"`
	} `xml:"ProvisioningSection>LinuxProvisioningConfigurationSet"`
}

// findAzure gives two sources, since custom data and user data are separate inputs
// and either may be the bundle. The disc must be in a CD drive, because a data disk
// could hold a copy of its files.
func findAzure(ctx context.Context, s *service) []provider.Source {
	src := s.source()
	for _, d := range s.m.Drives(ctx) {
		if !d.UDF {
			continue
		}
		d.Type = "udf"
		data, err := s.m.ReadDrive(ctx, d, ovfFile, provider.MetaLimit)
		if errors.Is(err, fs.ErrNotExist) || errors.Is(err, provider.ErrNotPresent) {
			continue
		}
		var disc azureDisc
		if err == nil {
			disc, err = decodeXML[azureDisc](ovfFile, data)
		}
		if err == nil {
			return []provider.Source{disc.source(s, d.Node()), src}
		}
		// Not wrapped: a file past its limit is not user-data that is too large.
		unreadable := fmt.Errorf("cannot read the custom data on %s: %s", d.Node(), err.Error())
		s.m.Logf("%v", unreadable)
		// User data can still be used, but the disc must not pass for one without a bundle.
		src.UserData = func(ctx context.Context) ([]byte, error) {
			if data, err := s.userData(ctx, s); data != nil || err != nil {
				return data, err
			}
			return nil, unreadable
		}
		break
	}
	return []provider.Source{src}
}

// source returns the custom data. What the disc does not say about the machine, the service does.
func (disc azureDisc) source(s *service, device string) provider.Source {
	src := s.source()
	src.Ref, src.Detail, src.Network, src.DescribesOverNetwork = src.Ref+" custom-data", device, false, true
	src.UserData = func(context.Context) ([]byte, error) { return s.decodeBase64([]byte(disc.Settings.CustomData), nil) }
	src.Describe = func(ctx context.Context, d *provider.Description) {
		d.SetHostname(disc.Settings.HostName)
		for _, key := range disc.Settings.Keys {
			if strings.TrimSpace(key.Value) == "" {
				// The disc has only this key's fingerprint, and the service has them all.
				d.SSHKeys = nil
				break
			}
			d.AddKeys(key.Value)
		}
		describeAzure(ctx, s, d)
	}
	return src
}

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
	type details struct{ SubStatus, Description string }
	report := struct {
		XMLName     xml.Name `xml:"Health"`
		Incarnation string   `xml:"GoalStateIncarnation"`
		Container   string   `xml:"Container>ContainerId"`
		Role        string   `xml:"Container>RoleInstanceList>Role>InstanceId"`
		State       string   `xml:"Container>RoleInstanceList>Role>Health>State"`
		Details     *details `xml:"Container>RoleInstanceList>Role>Health>Details"`
	}{Incarnation: incarnation, Container: container, Role: role, State: "Ready"}
	if failure != nil {
		// The deployer sees this text. Azure's own clients send at most 512 characters.
		cause := fmt.Sprintf("%.512s", safetext.Escape(strings.Join(strings.Fields(failure.Error()), " ")))
		report.State, report.Details = "NotReady", &details{"ProvisioningFailed", cause}
	}
	text, err := xml.Marshal(report)
	return append([]byte(`<?xml version="1.0" encoding="utf-8"?>`), text...), err
}
