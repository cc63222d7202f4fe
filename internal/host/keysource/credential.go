package keysource

import (
	"bytes"
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/textaragent/textar-agent/internal/format/envelope"
	"github.com/textaragent/textar-agent/internal/host/proc"
	"github.com/textaragent/textar-agent/internal/text/platform"
)

// readCredential finds a credential where LoadCredential= and LoadCredentialEncrypted=
// would. The units do without those settings, which cost time at every boot, and a
// run by hand has no unit. A drop-in may still add one.
func readCredential(ctx context.Context, root, name string) ([]byte, error) {
	var files []string
	if dir := os.Getenv("CREDENTIALS_DIRECTORY"); dir != "" {
		files = append(files, filepath.Join(dir, name))
	}
	for _, file := range platform.CredentialFiles(name) {
		files = append(files, root+file)
	}
	for _, file := range files {
		data, err := envelope.ReadKeyFile(file)
		switch {
		case errors.Is(err, fs.ErrNotExist):
			continue
		case err != nil:
			return nil, err
		case isEncrypted(data):
			return decrypt(ctx, name, data)
		}
		return data, nil
	}
	return nil, errors.New("systemd has none of that name; pass it to the machine, or put it in /etc/credstore.encrypted")
}

// isEncrypted goes by the content, since a hypervisor passes both kinds of credential
// in the same way. systemd-creds writes base64, and no kind of key is that alone.
func isEncrypted(data []byte) bool {
	decoded, err := base64.StdEncoding.AppendDecode(nil, bytes.Join(bytes.Fields(data), nil))
	return err == nil && len(decoded) > 0
}

// decrypt has systemd open a credential, with the TPM or the host's secret.
func decrypt(ctx context.Context, name string, encrypted []byte) ([]byte, error) {
	var key bytes.Buffer // it is smaller than the input
	err := proc.RunTool(ctx, proc.Tool{Args: []string{"systemd-creds", "decrypt", "--name=" + name, "-", "-"}, Stdin: string(encrypted), Stdout: &key})
	if errors.Is(err, proc.ErrNotInstalled) {
		return nil, errors.New("it is encrypted, and systemd-creds is not installed; that takes systemd 250")
	}
	if err != nil {
		return nil, failure{fmt.Errorf("systemd-creds decrypt: %w", err)}
	}
	return key.Bytes(), nil
}
