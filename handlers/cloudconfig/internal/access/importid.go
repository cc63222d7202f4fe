package access

import (
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"golang.org/x/crypto/ssh"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/document"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/module"
	"github.com/textaragent/textar-agent/internal/fetch"
	"github.com/textaragent/textar-agent/internal/host/login"
	"github.com/textaragent/textar-agent/internal/provision"
	"github.com/textaragent/textar-agent/internal/text/textedit"
	"github.com/textaragent/textar-agent/internal/text/yamldoc"
)

// maxKeyList bounds what a service may send for one id.
const maxKeyList = 1 << 20

// An importID names an account whose public keys are to be fetched.
type importID struct {
	at            document.Value
	service, name string // the service is "gh" or "lp"
}

func (id importID) String() string { return id.service + ":" + id.name }

// readImportIDs reads ssh_import_id.
func readImportIDs(v document.Value) (ids []importID) {
	for _, item := range v.CommaList() {
		service, name, prefixed := strings.Cut(item.Raw(), ":")
		if !prefixed {
			service, name = "lp", service
		}
		// People write "gh: alice", which inside quotes still means the same.
		name = strings.TrimSpace(name)
		switch {
		case name == "None" && !prefixed: // a placeholder that many files keep
			item.Warn("imports nothing; remove it")
		case service != "gh" && service != "lp", !yamldoc.IsWord(name, "-_.+"), name[0] == '.', len(name) > 100:
			item.Fail("is not an id; write gh:NAME for GitHub, or lp:NAME for Launchpad")
		default:
			ids = append(ids, importID{item, service, name})
		}
	}
	return ids
}

func planImport(p *module.Plan, u *user, ids []importID, isNew bool) {
	at := u.at.Near(ids[0].at)
	var names, hosts []string
	var marks string
	for _, id := range ids {
		names, marks = append(names, id.String()), marks+login.ImportMark+id.String()+"\n"
		if host, _ := keyList(p.Outside, id); !slices.Contains(hosts, host) {
			hosts = append(hosts, host)
		}
	}
	// Only the whole bundle tells where the keys go, so these are filled in afterwards.
	var fetched []string
	var files []dispatch.File
	creates, forecast := make([]string, 1), make([]dispatch.File, 1)
	p.Afterwards(func(p *module.Plan) {
		file := authorizedKeysFile(p, at, u.Account)
		files = provision.KeyFiles(p.Root, u.Account, file, func(old string) string { return provision.AddKeys(old, fetched) })
		creates[0], forecast[0] = file.Path[1:], dispatch.File{Path: file.Path[1:], Edit: func(old []byte) ([]byte, error) {
			return []byte(textedit.EndLine(string(old)) + marks), nil
		}}
	})

	outside := p.Outside
	p.Act(at, dispatch.Action{
		ID: "ssh_import_id/" + u.Name, Input: provision.Input(names...), Drifted: isNew, Creates: creates, Forecast: forecast,
		Summary: fmt.Sprintf("fetch the SSH keys of %s from %s, for %s", module.Listed(names), strings.Join(hosts, " and "), u.Name),
		Run: provision.WithTools(func(t provision.Tools) error {
			// One id that fails must not keep the others' owners out.
			var failures error
			for _, id := range ids {
				keys, err := fetchKeys(outside, t, id)
				fetched, failures = append(fetched, keys...), errors.Join(failures, err)
			}
			if len(fetched) == 0 {
				return failures
			}
			return errors.Join(failures, t.WriteFiles(t.Ctx, files...))
		}),
	})
}

// keyList returns the host that lists an id's keys, and the URL of the list.
func keyList(s module.Services, id importID) (host, url string) {
	if id.service == "gh" {
		return s.GitHub, "https://" + s.GitHub + "/" + id.name + ".keys"
	}
	return s.LaunchpadKeys, "https://" + s.LaunchpadKeys + "/~" + id.name + "/+sshkeys"
}

// fetchKeys returns lines for authorized_keys. Each is printed afresh from the
// decoded key, so that the service can add no option and no text.
func fetchKeys(s module.Services, t provision.Tools, id importID) (lines []string, err error) {
	host, url := keyList(s, id)
	body, err := s.Download(t, url, fetch.Options{MaxSize: maxKeyList})
	if status := fetch.Status(err); status == http.StatusNotFound || status == http.StatusGone {
		return nil, fmt.Errorf("%s: %s has no such account; check the name", id, host)
	} else if err != nil {
		return nil, fmt.Errorf("%s: %w", id, err)
	}
	for line := range strings.Lines(string(body)) {
		key, _, options, _, err := ssh.ParseAuthorizedKey([]byte(line))
		if _, isCertificate := key.(*ssh.Certificate); err == nil && options == nil && !isCertificate {
			lines = append(lines, strings.TrimSpace(string(ssh.MarshalAuthorizedKey(key)))+" # ssh-import-id "+id.String())
		} else if strings.TrimSpace(line) != "" {
			t.Logf("%s: a line that is not a plain public key is left out", id)
		}
	}
	if lines == nil {
		return nil, fmt.Errorf("%s: %s lists no SSH key for it; add one there", id, host)
	}
	return lines, nil
}
