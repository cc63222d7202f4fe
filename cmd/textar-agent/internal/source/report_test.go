//go:build linux

package source

import (
	"encoding/xml"
	"errors"
	"io"
	"net/http"
	"os"
	"strings"
	"testing"

	"github.com/textaragent/textar-agent/internal/test/testenv"
	"github.com/textaragent/textar-agent/policy"
)

const goalState = `<?xml version="1.0" encoding="utf-8"?>
<GoalState xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance">
  <Incarnation>1</Incarnation>
  <Container>
    <ContainerId>c-1</ContainerId>
    <RoleInstanceList><RoleInstance><InstanceId>r&amp;1._web</InstanceId></RoleInstance></RoleInstanceList>
  </Container>
</GoalState>`

// wireserver is busy at first, and then moves on to a second goal state while
// the report is on its way. It passes on the report that it accepts.
func wireserver(t *testing.T) ([]policy.Source, chan string) {
	reports, requests := make(chan string, 1), make(chan int, 1)
	requests <- 0
	return []policy.Source{{Name: "azure", Endpoint: serve(t, func(w http.ResponseWriter, r *http.Request) {
		n := <-requests + 1
		defer func() { requests <- n }()
		body, _ := io.ReadAll(r.Body)
		switch request := r.Method + " " + r.RequestURI; {
		case r.Header.Get("x-ms-version") != "2012-11-30" || r.Header.Get("x-ms-agent-name") == "":
			w.WriteHeader(http.StatusBadRequest)
		case n == 1 || n == 5:
			w.WriteHeader(http.StatusServiceUnavailable)
		case request == "GET /machine/?comp=goalstate" && n == 2:
			text(goalState)(w, r)
		case request == "GET /machine/?comp=goalstate":
			text(strings.Replace(goalState, ">1<", ">2<", 1))(w, r)
		case request == "POST /machine?comp=health" && strings.Contains(string(body), "Incarnation>2<") &&
			r.Header.Get("Content-Type") == "text/xml; charset=utf-8":
			reports <- string(body)
		default:
			w.WriteHeader(http.StatusGone)
		}
	})}}, reports
}

func TestAzureReport(t *testing.T) {
	listed, reports := wireserver(t)
	must(t, newMachine(t, nil).Report(t.Context(), listed, nil))
	const want = `<?xml version="1.0" encoding="utf-8"?><Health><GoalStateIncarnation>2</GoalStateIncarnation>` +
		`<Container><ContainerId>c-1</ContainerId><RoleInstanceList><Role><InstanceId>r&amp;1._web</InstanceId>` +
		`<Health><State>Ready</State></Health></Role></RoleInstanceList></Container></Health>`
	if got := testenv.Receive(t, reports); got != want {
		t.Errorf("got %s", got)
	}

	listed, reports = wireserver(t)
	must(t, newMachine(t, nil).Report(t.Context(), listed, errors.New("</Description>\nis \x1b"+strings.Repeat("é", 600))))
	var report struct {
		Health struct {
			State   string
			Details struct{ SubStatus, Description string }
		} `xml:"Container>RoleInstanceList>Role>Health"`
	}
	must(t, xml.Unmarshal([]byte(testenv.Receive(t, reports)), &report))
	cause := report.Health.Details.Description
	if report.Health.State != "NotReady" || report.Health.Details.SubStatus != "ProvisioningFailed" ||
		!strings.HasPrefix(cause, `</Description> is \x1bé`) || len([]rune(cause)) != 512 {
		t.Errorf("the cause is %q", cause)
	}

	for _, reply := range []string{"", "SECRET", "<a>SECRET</a>", strings.Repeat("<a>", 1000)} {
		wantError(t, newMachine(t, nil).Report(t.Context(), []policy.Source{{Name: "azure", Endpoint: serve(t, text(reply))}}, nil), "goal state")
	}
}

func TestAzureReportIsLeftToItsOwnAgent(t *testing.T) {
	const enabled = "/etc/systemd/system/multi-user.target.wants/waagent.service"
	masked := newMachine(t, tree{enabled: ""})
	must(t, os.Symlink("/dev/null", masked.path("/etc/systemd/system/waagent.service")))
	for m, want := range map[*Machine]int{
		newMachine(t, tree{enabled: "", "/etc/waagent.conf": "Provisioning.Agent=auto\n"}):         0,
		newMachine(t, tree{enabled: "", "/etc/waagent.conf": "Provisioning.Agent = cloud-init\n"}): 1,
		masked: 1,
	} {
		listed, reports := wireserver(t)
		if must(t, m.Report(t.Context(), listed, nil)); len(reports) != want {
			t.Errorf("with %q: %d reports", m.text("/etc/waagent.conf"), len(reports))
		}
	}
}

func TestReportsInJSON(t *testing.T) {
	for _, c := range []struct {
		name    string
		failure error
		want    string
	}{
		{"scaleway", nil, `PATCH /state {"state_detail":"booted"}`},
		{"lxd", nil, `PATCH /1.0 {"state":"Ready"}`},
		{"lxd", errors.New("refused"), ""},
		{"ec2", nil, ""},
	} {
		m, requests := newMachine(t, nil), make(chan string, 1)
		spec := mockNamed(c.name).listen(t, m, func(_ http.ResponseWriter, r *http.Request) {
			body, _ := io.ReadAll(r.Body)
			requests <- r.Method + " " + r.RequestURI + " " + string(body)
		})
		must(t, m.Report(t.Context(), []policy.Source{spec}, c.failure))
		close(requests)
		if got := <-requests; got != c.want {
			t.Errorf("%s got %q", c.name, got)
		}
	}
}
