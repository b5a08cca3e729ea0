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
	// Enrolment is set between its start and its confirmation.
	Enrolment signin.Enrolment
	Code      qrCode
}

// A qrCode is an SVG path within a square.
type qrCode struct {
	Size int
	Path string
}

func drawQR(text string) (qrCode, error) {
	const margin = 4
	code, err := qr.Encode(text, qr.M, qr.Auto)
	if err != nil {
		return qrCode{}, api.Errorf(api.InvalidRequest, "the enrolment cannot be drawn")
	}
	var path strings.Builder
	size := code.Bounds().Dx()
	for i := range size * size {
		if x, y := i%size, i/size; color.GrayModel.Convert(code.At(x, y)).(color.Gray).Y == 0 {
			fmt.Fprintf(&path, "M%d %dh1v1h-1z", x+margin, y+margin)
		}
	}
	return qrCode{size + 2*margin, path.String()}, nil
}

func (v *visit) profile() error { return v.showProfile(profilePage{}) }

func (v *visit) showProfile(page profilePage) (err error) {
	if page.Profile, err = v.SignIn.Profile(v.ctx, v.caller); err == nil && page.Enrolment.URI != "" {
		page.Code, err = drawQR(page.Enrolment.URI)
	}
	if err != nil {
		return err
	}
	return v.render("profile", "Your profile", page)
}

func (v *visit) changeProfile() (err error) {
	var page profilePage
	var field, done string
	switch v.get("do") {
	case "password":
		if field, done = "current", "Your password is changed, and your other sessions have ended."; v.form.Get("new_password") != v.form.Get("again") {
			field, err = "again", api.Errorf(api.InvalidRequest, "the two new passwords differ")
		} else if err = v.SignIn.ChangePassword(v.ctx, v.caller, signin.PasswordChange{
			Password: v.form.Get("current"), TOTP: v.get("totp"), NewPassword: v.form.Get("new_password"),
		}); api.CodeOf(err) == api.InvalidRequest {
			field = "new_password"
		}
	case "enrol":
		field = "factor_password"
		page.Enrolment, err = v.SignIn.EnrolTOTP(v.ctx, v.caller, signin.Proof{Password: v.form.Get(field)})
	case "confirm":
		field, done, page.Enrolment = "code", "From now on, signing in needs a one-time code.", signin.Enrolment{Secret: v.get("secret"), URI: v.get("uri")}
		err = v.SignIn.ConfirmTOTP(v.ctx, v.caller, signin.Proof{TOTP: v.get(field)})
	case "remove":
		field, done = "factor_password", "Your second factor is removed."
		err = v.SignIn.RemoveTOTP(v.ctx, v.caller, signin.Proof{Password: v.form.Get(field), TOTP: v.get("code")})
	}
	if err != nil {
		page.form = v.failedAt(field, err)
	} else if done != "" {
		return v.redirect(link("profile"), done)
	}
	return v.showProfile(page)
}
