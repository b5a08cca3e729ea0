package cli

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"sync"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam/signin"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/strictjson"
	"github.com/vouchsafe-sts/vouchsafe/internal/text/textfile"
)

// This file reads prompts and files.

const byteOrderMark = "\uFEFF"

// stdinReader is shared by all prompts, since it may read ahead into the answer to the next.
var stdinReader = sync.OnceValue(func() *bufio.Reader { return bufio.NewReader(os.Stdin) })

// askLine reads one line from stdin, after a prompt if that is a terminal.
func askLine(cmd *cobra.Command, prompt string) (string, error) {
	if isTerminal(os.Stdin) {
		fmt.Fprint(cmd.ErrOrStderr(), prompt+": ")
	}
	line, err := stdinReader().ReadString('\n')
	if err != nil && !errors.Is(err, io.EOF) {
		return "", err
	}
	line = strings.TrimPrefix(line, byteOrderMark)
	return strings.TrimRight(line, "\r\n"), nil
}

// askSecret is [askLine] without an echo.
func askSecret(cmd *cobra.Command, prompt string) (string, error) {
	if !isTerminal(os.Stdin) {
		return askLine(cmd, prompt)
	}
	fmt.Fprint(cmd.ErrOrStderr(), prompt+": ")
	secret, err := term.ReadPassword(int(os.Stdin.Fd()))
	fmt.Fprintln(cmd.ErrOrStderr())
	return string(secret), err
}

// askNewPassword asks twice on a terminal, where a typo cannot be seen.
func askNewPassword(cmd *cobra.Command) (string, error) {
	password, err := askSecret(cmd, "New password")
	if err != nil {
		return "", err
	}
	if !isTerminal(os.Stdin) {
		return password, nil
	}
	repeated, err := askSecret(cmd, "Once more")
	if err != nil {
		return "", err
	}
	if repeated != password {
		return "", errors.New("the two passwords differ")
	}
	return password, nil
}

func askProof(cmd *cobra.Command) (signin.Proof, error) {
	password, err := askSecret(cmd, "Password")
	if err != nil {
		return signin.Proof{}, err
	}
	code, err := askLine(cmd, "One-time code, if you have enrolled")
	if err != nil {
		return signin.Proof{}, err
	}
	return signin.Proof{Password: password, TOTP: code}, nil
}

// readDocument returns a file of JSON or YAML as JSON.
func readDocument(cmd *cobra.Command, path string) (json.RawMessage, error) {
	text, err := textfile.Read(path, cmd.InOrStdin())
	if err != nil {
		return nil, err
	}
	document, err := textfile.ToJSON(text)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	// Decoding it here makes an error in the JSON name the file.
	if err := strictjson.Unmarshal(document, new(any)); err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return document, nil
}

// readPolicy returns a file of JSON, YAML or a bare expression as the API takes it.
func readPolicy(cmd *cobra.Command, path string) (json.RawMessage, error) {
	text, err := textfile.Read(path, cmd.InOrStdin())
	if err != nil {
		return nil, err
	}
	document, err := textfile.Policy(text, strings.ToLower(filepath.Ext(path)))
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return document, nil
}
