package console

import (
	"fmt"
	"image/color"
	"strings"

	"github.com/boombuler/barcode/qr"

	"github.com/vouchsafe-sts/vouchsafe/internal/iam/signin"
	"github.com/vouchsafe-sts/vouchsafe/sts/api"
)

type profilePage struct {
	form
	signin.Profile
	// Enrolment and Code are set between the start of a second factor's enrolment and its confirmation.
	Enrolment signin.Enrolment
	Code      qrCode
}

func (r *request) profile() error {
	return r.renderProfile(profilePage{})
}

func (r *request) renderProfile(page profilePage) error {
	var err error
	page.Profile, err = r.SignIn.Profile(r.ctx, r.caller)
	if err != nil {
		return err
	}
	if page.Enrolment.URI != "" {
		page.Code, err = drawQR(page.Enrolment.URI)
		if err != nil {
			return err
		}
	}
	return r.render("profile", "Your profile", page)
}

func (r *request) renderProfileError(badField string, err error) error {
	return r.renderProfile(profilePage{form: r.formWithError(badField, err)})
}

func (r *request) changeProfile() error {
	switch r.param("do") {
	case "password":
		return r.changePassword()
	case "enrol":
		return r.enrolTOTP()
	case "confirm":
		return r.confirmTOTP()
	case "remove":
		return r.removeTOTP()
	default:
		return r.profile()
	}
}

func (r *request) changePassword() error {
	if r.form.Get("new_password") != r.form.Get("again") {
		return r.renderProfileError("again", api.Errorf(api.InvalidRequest, "the two new passwords differ"))
	}
	err := r.SignIn.ChangePassword(r.ctx, r.caller, signin.PasswordChange{
		Password:    r.form.Get("current"),
		TOTP:        r.param("totp"),
		NewPassword: r.form.Get("new_password"),
	})
	if api.CodeOf(err) == api.InvalidRequest {
		return r.renderProfileError("new_password", err)
	}
	if err != nil {
		return r.renderProfileError("current", err)
	}
	return r.redirect(link("profile"), "Your password is changed, and your other sessions have ended.")
}

func (r *request) enrolTOTP() error {
	enrolment, err := r.SignIn.EnrolTOTP(r.ctx, r.caller, signin.Proof{Password: r.form.Get("factor_password")})
	if err != nil {
		return r.renderProfileError("factor_password", err)
	}
	return r.renderProfile(profilePage{Enrolment: enrolment})
}

func (r *request) confirmTOTP() error {
	if err := r.SignIn.ConfirmTOTP(r.ctx, r.caller, signin.Proof{TOTP: r.param("code")}); err != nil {
		// The form's copy of the secret is used only to show it again.
		return r.renderProfile(profilePage{
			form:      r.formWithError("code", err),
			Enrolment: signin.Enrolment{Secret: r.param("secret"), URI: r.param("uri")},
		})
	}
	return r.redirect(link("profile"), "From now on, signing in needs a one-time code.")
}

func (r *request) removeTOTP() error {
	proof := signin.Proof{Password: r.form.Get("factor_password"), TOTP: r.param("code")}
	if err := r.SignIn.RemoveTOTP(r.ctx, r.caller, proof); err != nil {
		return r.renderProfileError("factor_password", err)
	}
	return r.redirect(link("profile"), "Your second factor is removed.")
}

// A qrCode is an SVG path within a square.
type qrCode struct {
	Size int
	Path string
}

func drawQR(text string) (qrCode, error) {
	// Scanners need this many blank squares around the code.
	const margin = 4
	code, err := qr.Encode(text, qr.M, qr.Auto)
	if err != nil {
		return qrCode{}, api.Errorf(api.InvalidRequest, "the enrolment cannot be drawn")
	}
	var svgPath strings.Builder
	size := code.Bounds().Dx()
	for y := range size {
		for x := range size {
			isBlack := color.GrayModel.Convert(code.At(x, y)) == color.Gray{Y: 0}
			if isBlack {
				fmt.Fprintf(&svgPath, "M%d %dh1v1h-1z", x+margin, y+margin)
			}
		}
	}
	return qrCode{Size: size + 2*margin, Path: svgPath.String()}, nil
}
