<manifest xmlns:android="http://schemas.android.com/apk/res/android" package="invalid.countersign.monitor">
    <uses-sdk android:minSdkVersion="18" />
    <application android:hasCode="false" />
</manifest>
