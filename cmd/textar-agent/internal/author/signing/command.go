package signing

import (
	"bytes"
	"context"
	"encoding/asn1"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"math/big"
	"os"
	"os/exec"
	"strings"
	"time"

	"golang.org/x/crypto/ssh"
)

// maxCommandOutput is far more than the base64 of any signature.
const maxCommandOutput = 16 << 10

// ErrWrongSignature reports that a [Command] ended well, but gave no good signature.
var ErrWrongSignature = errors.New("the output of --sign-command is not the key's signature of its input")

// Command has a program sign, such as the client of a key management service.
// The program reads a short message that holds the bundle's digest, and writes a
// bare signature of that message. The result is an SSH signature.
type Command struct {
	Key ssh.PublicKey
	// Script is run by sh.
	Script string
	// Stderr receives the program's own messages.
	Stderr io.Writer
}

// Sign implements [Signer].
func (c Command) Sign(ctx context.Context, message []byte, _ time.Time) (*Signature, error) {
	run := func(data []byte) ([]byte, error) { return c.run(ctx, data) }
	return signSSH(externalSigner{c.Key, run}, message)
}

func (c Command) run(ctx context.Context, data []byte) ([]byte, error) {
	// The input is a file and not a pipe, because some programs ask for its size.
	// OpenSSL does so for Ed25519.
	input, err := os.CreateTemp("", "textar-sign-")
	if err != nil {
		return nil, err
	}
	defer os.Remove(input.Name())
	defer input.Close()
	if _, err := input.WriteAt(data, 0); err != nil {
		return nil, err
	}

	var output cappedBuffer
	cmd := exec.CommandContext(ctx, "sh", "-c", c.Script)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = input, &output, c.Stderr
	cmd.WaitDelay = 5 * time.Second // a daemon that the program starts may keep its output open
	err = cmd.Run()
	switch {
	case output.overflowed:
		return nil, fmt.Errorf("%w: it is far too long", ErrWrongSignature)
	case err != nil && !errors.Is(err, exec.ErrWaitDelay):
		return nil, fmt.Errorf("--sign-command failed (%w), so nothing was written", err)
	case len(output.data) == 0:
		return nil, fmt.Errorf("%w: it is empty; the signature belongs on standard output", ErrWrongSignature)
	}
	return output.data, nil
}

// cappedBuffer fails a write past maxCommandOutput, which closes the program's output.
type cappedBuffer struct {
	data       []byte
	overflowed bool
}

func (b *cappedBuffer) Write(p []byte) (int, error) {
	if len(b.data)+len(p) > maxCommandOutput {
		b.overflowed = true
		return 0, io.ErrShortWrite
	}
	b.data = append(b.data, p...)
	return len(p), nil
}

// externalSigner is an [ssh.AlgorithmSigner] over a function that makes bare signatures.
type externalSigner struct {
	key  ssh.PublicKey
	sign func(data []byte) ([]byte, error)
}

func (s externalSigner) PublicKey() ssh.PublicKey { return s.key }

// SignWithAlgorithm leaves the choice of RSA's hash to the program.
func (s externalSigner) SignWithAlgorithm(random io.Reader, data []byte, _ string) (*ssh.Signature, error) {
	return s.Sign(random, data)
}

// Sign tries each way to read the program's output, and keeps the one that verifies.
func (s externalSigner) Sign(_ io.Reader, data []byte) (*ssh.Signature, error) {
	output, err := s.sign(data)
	if err != nil {
		return nil, err
	}
	for _, raw := range [][]byte{output, decodeBase64(output)} {
		for _, sig := range readings(s.key.Type(), raw) {
			if s.key.Verify(data, sig) == nil {
				return sig, nil
			}
		}
	}
	return nil, fmt.Errorf("%w; check that it signs with this key, using %s", ErrWrongSignature, schemeOf(s.key.Type()))
}

// decodeBase64 reads either alphabet, with or without padding and line breaks.
// It returns nil for anything else.
func decodeBase64(text []byte) []byte {
	plain := strings.NewReplacer("-", "+", "_", "/", "=", "").Replace(string(bytes.TrimSpace(text)))
	raw, err := base64.RawStdEncoding.DecodeString(plain)
	if err != nil {
		return nil
	}
	return raw
}

// readings returns the SSH signatures that a bare one may stand for.
func readings(keyType string, raw []byte) []*ssh.Signature {
	switch keyType {
	case ssh.KeyAlgoRSA:
		return []*ssh.Signature{{Format: ssh.KeyAlgoRSASHA256, Blob: raw}, {Format: ssh.KeyAlgoRSASHA512, Blob: raw}}
	case ssh.KeyAlgoECDSA256, ssh.KeyAlgoECDSA384, ssh.KeyAlgoECDSA521:
		// Azure and PKCS #11 write the two numbers side by side. The others use DER.
		type numbers struct{ R, S *big.Int }
		half := len(raw) / 2
		sideBySide := numbers{new(big.Int).SetBytes(raw[:half]), new(big.Int).SetBytes(raw[half:])}
		list := []*ssh.Signature{{Format: keyType, Blob: ssh.Marshal(sideBySide)}}
		var der numbers
		if _, err := asn1.Unmarshal(raw, &der); err == nil {
			list = append(list, &ssh.Signature{Format: keyType, Blob: ssh.Marshal(der)})
		}
		return list
	}
	return []*ssh.Signature{{Format: keyType, Blob: raw}}
}

// schemeOf names the signature scheme that SSH prescribes for a type of key.
func schemeOf(keyType string) string {
	switch keyType {
	case ssh.KeyAlgoRSA:
		return "PKCS #1 v1.5 (not PSS) with SHA-256 or SHA-512"
	case ssh.KeyAlgoECDSA256:
		return "ECDSA with SHA-256"
	case ssh.KeyAlgoECDSA384:
		return "ECDSA with SHA-384"
	case ssh.KeyAlgoECDSA521:
		return "ECDSA with SHA-512"
	case ssh.KeyAlgoED25519:
		return "plain Ed25519 over the input itself, not over a digest"
	}
	return "ssh-agent, which a security key needs, in place of --sign-command"
}
