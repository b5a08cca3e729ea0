package server

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"

	"github.com/vouchsafe-sts/vouchsafe/internal/store/durable"
)

// bootstrap makes the root principal on the first start, and upgrades what an earlier release has stored.
//
// Several nodes may start at once, and any of them may crash. So each writes the root key that it proposes to
// a candidate file first, and only the node whose key was stored renames that file to root.key.
func (s *Server) bootstrap(ctx context.Context) error {
	candidateFile := s.path(RootKeyFile) + ".new"
	writeCandidate := func(secret string) error {
		return durable.WriteFile(candidateFile, []byte(secret+"\n"))
	}
	if err := s.registry.Bootstrap(ctx, writeCandidate); err != nil {
		return fmt.Errorf("making the root principal: %w", err)
	}
	if err := s.registry.RetireDeletedIDs(ctx); err != nil {
		return fmt.Errorf("noting the ids that were deleted: %w", err)
	}
	if err := s.registry.MarkFreeIDs(ctx); err != nil {
		return fmt.Errorf("noting the free ids in policies: %w", err)
	}
	return s.publishRootKey(candidateFile)
}

// publishRootKey renames the candidate file to root.key if its key was stored, and otherwise removes it.
func (s *Server) publishRootKey(candidateFile string) error {
	secret, err := os.ReadFile(candidateFile)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err != nil {
		return err
	}
	if s.directory.FindAPIKey(strings.TrimSpace(string(secret))) == nil {
		return os.Remove(candidateFile)
	}
	s.log.Info("first start: the root API key is in a file; set VOUCHSAFE_API_KEY to its content",
		"file", s.path(RootKeyFile))
	if err := os.Rename(candidateFile, s.path(RootKeyFile)); err != nil {
		return err
	}
	return durable.SyncDir(s.config.Server.DataDir)
}
